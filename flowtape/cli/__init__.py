"""What all commands share: arguments, model files, progress, and the forms of their output."""
