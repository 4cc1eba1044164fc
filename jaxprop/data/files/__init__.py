"""What all readers share: decoding a file, splitting it into cells, and reading units."""
