"""The thresholds by which a table's layout is guessed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayoutPolicy:
    """How far a sheet is searched for each part of its table, and what counts as a counter or a clock.

    The searches are bounded so that guessing the layout takes little time, however long the file is.
    """

    # Lines of text on which the separators are tried. They are spread out, so that no title decides.
    separator_lines: int = 60
    # Rows from the top within which the header is sought, below a title or an instrument's settings.
    header_within: int = 500
    # A row of units belongs to a heading at most this many rows above it. Without one, it names the columns.
    units_within: int = 8
    # Rows within which the first sample is sought where there is no header to mark the end of the title.
    title_rows: int = 100_000
    # Rows with values that show what an ordinary row is like: enough to outvote the summaries at the foot.
    profile_rows: int = 200
    # A wide table gives fewer of those, so that about this many cells are examined.
    profile_cells: int = 50_000
    # Rows at each end among which they are sought, since a long closing remark may have no values.
    profile_within: int = 5000
    # Rows at each end that are judged one by one. A table of over 20 columns has fewer, at the same cost.
    edge_rows: int = 150
    # A step is even if it is within this share of the median step, since times are rounded when saved.
    step_tolerance: float = 0.05
    # A column counts or tells the time if over this share of its steps are even; a few rows may be no samples.
    even_share: float = 0.75
    # Uneven times keep step if they rise by at most this many times the longest step further in.
    longest_step: float = 10
    # Rows of a text table beside which an instrument's settings may stand. Lower down, an extra cell is a fault.
    side_rows: int = 60
    # Empty columns of a worksheet from which a cell is too far away to be a note at the table's side.
    side_columns: int = 1000


LAYOUT = LayoutPolicy()
