"""The semi-direct tracker, and the comparisons of images on which it and the other methods rest."""
