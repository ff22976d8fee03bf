"""Images and gridded data: reading them, and sampling them in formulas."""
