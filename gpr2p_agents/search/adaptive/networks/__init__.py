"""Small neural networks, compiled. Planning never imports torch."""
