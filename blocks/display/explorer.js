// The computation graph that can be opened and followed.
