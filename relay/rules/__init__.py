"""What to do with each upstream frame. No I/O: frames in, items and replies out."""
