"""`Track` as a folder of C99."""
