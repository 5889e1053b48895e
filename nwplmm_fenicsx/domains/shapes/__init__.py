"""The built-in shapes. `built_in.py` lists them, with the function that plans each. Internal."""
