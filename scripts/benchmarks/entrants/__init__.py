"""The peers of part `answers`. Each is a program, as a user would write it: MODULE RECORD.csv DRAWS.npz."""
