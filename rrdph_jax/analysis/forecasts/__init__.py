"""What many subjects will bring between them."""
