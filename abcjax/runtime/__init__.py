"""What abcjax needs of JAX and XLA beyond their stable interfaces."""
