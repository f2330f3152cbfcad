"""A fit as HTML: a short form for notebooks, and a whole page that needs no other file."""
