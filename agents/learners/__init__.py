"""Training algorithms, each in rounds that can be saved and resumed."""
