"""The time grid: a record's steps, from its rows, its breaks, its events and the longest step allowed.

Time is held as `Pieces`: intervals that each lie within the gap before one row. They begin as whole gaps.
They are cut at timed events and at *breaks*, where a signal jumps or has a corner, and halved until a
polynomial follows each signal. What is left is divided into equal steps.

Other packages use two objects. A `TimeGrid` is that plan for one record. Its `discretise` tabulates the
signals for a parameter set, and gives the `DiscretisedRecord` of plain arrays that compiled code reads.

    discretised.py   `TimeGrid` and `DiscretisedRecord`
    steps.py         `plan_steps`, which makes the cuts in order and gives each step its marks
    cutting.py       finding a switch's zeros, and halving for signals that change fast
    pieces.py        `Pieces`, and the `Clock` that gives the time and the inputs at any moment
    specialise.py       the changes to a model that its records call for
"""
