"""All that happens to a frame before it is tracked: checks, rectification and masks."""
