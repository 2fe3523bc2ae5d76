"""Finding the table among the other things that text files and worksheets hold."""
