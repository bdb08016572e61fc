"""Pictures, and the HTML report that holds them."""
