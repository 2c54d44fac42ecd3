"""Quote layouts in; reports and plots out."""
