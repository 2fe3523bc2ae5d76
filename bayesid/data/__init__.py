"""Measured records: from a file in any format to numbers that are checked against a model.

Three objects follow each other, and `loading.read_records` makes them in turn:

    Contents   all that a file holds, as `Column`s that are read on demand          contents.py
    Table      the columns that a study wants, as raw cells that know their lines   table.py
    Record     times, measurements and inputs in the study's units                  record.py

The rest of bayesid works with `Record`. A guess about a file is reported as a `Remark`: a note if it was plain, a
caution if it could be wrong, and a doubt, which refuses the file, if a key of [data] must decide. A column's
*clock* is the times that the file itself gives it, and an input's *log* is a second file with times of its own.

    File to Contents    reading.py tells the format, formats/ reads it, layout/ finds the table in text or a
                        worksheet, and limits.py bounds the size
    Contents to Table   selection.py picks the columns, by the matching of names.py
    Cells to numbers    cells.py reads text, and markers.py spots numbers such as −999 that stand for gaps
    Times               times.py gives each row's, clock.py reads dates, and alignment.py places a log
    Inputs              inputs.py checks them, and interpolation.py gives their values between samples
    Telling the user    description.py has one line on what was read, and overview.py all that `inspect` shows
    Other files         matrices.py reads a structure's matrices, writing.py writes records as CSV, and store.py is
                        the format of stored results
"""
