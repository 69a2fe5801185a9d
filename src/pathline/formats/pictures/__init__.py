"""Pictures and sequences with colour, type and pixel size kept, as `denoise` reads and writes them."""
