"""What all plots share. It knows nothing of models, and it alone imports matplotlib."""
