"""The computation graph as a web page, which can be opened level by level and followed."""
