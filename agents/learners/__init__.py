"""Training algorithms. Each trains in rounds, and can be saved and resumed between rounds."""
