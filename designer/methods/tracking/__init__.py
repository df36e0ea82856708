"""`track`: two ways to certify a range of references, and the search that picks between them."""
