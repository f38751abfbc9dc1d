"""Following a derivative through the boxes and links of a plant's picture."""
