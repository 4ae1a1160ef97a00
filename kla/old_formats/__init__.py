"""What only reads the files of earlier releases."""
