"""The readers of file formats, one kind of file to a module.

A reader takes a `Request` and gives `Contents`: the file's columns, with the units and clocks that it states.
It knows nothing of models. A variable that cannot be used becomes a faulty column, which is an error only if a
study asks for it. `data/reading.py` chooses the reader by the file's first bytes. There are three families:

    Sheets of cells, in which `data/layout` finds the table
        text.py (CSV and the like), workbook.py (xlsx, xls, ods) with serial_days.py for its dates
    Trees of named arrays, which variables.py turns into columns, lazily where the format allows
        hdf5.py, netcdf.py, matlab.py, numpy_files.py, json_columns.py
    Files that list their own columns or channels
        parquet.py, tdms.py and lvm.py (LabVIEW), uff.py (universal files), wav.py, peer.py (earthquakes)

archives.py is no reader: it unpacks a compressed file, and gives a new `Request` for what was within.
"""
