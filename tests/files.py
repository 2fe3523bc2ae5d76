"""One record, and ways to write it as instruments and programs do."""

import gzip
import json
import zipfile

import h5py
import numpy as np
import pandas as pd
from scipy import io

import bayesid

RATE = 20
MODEL = {"dt": 1e9, "drift": {"x": 0}, "initial": {"x": 0.0}, "observe": {"u": "normal(x, 1)"}}


def record(rows=40):
    """Its values are multiples of 1/256, which every format holds exactly."""
    time = np.arange(rows) / RATE
    noise = np.random.default_rng(rows).normal(0, 0.05, rows)
    return time, np.round(256 * (0.7 * np.exp(-time / 2) + noise)) / 256


T, U = record()


def read(source, model=MODEL, **keys):
    found = bayesid.Study({"model": model, "data": keys}, data=source).records[0]
    return [found.time, found.columns["u"]]


def assert_reads(source, values=U, time=T, /, **keys):
    found = read(source, **keys)
    np.testing.assert_allclose(found[0], time, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(found[1], values, rtol=1e-12, atol=1e-12)


def saved(folder, content, name="record.txt"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def lines(form, time=T, values=U):
    """`form` has {n}, {t} and {u}."""
    return [
        form.format(n=n, t=t, u=u)
        for n, (t, u) in enumerate(zip(time.tolist(), values.tolist(), strict=True))
    ]


def text(*parts):
    return "".join(f"{line}\n" for part in parts for line in ([part] if isinstance(part, str) else part))


def csv(path, time, values):
    path.write_text(text("t,u", lines("{t},{u}", time, values)))


def gzipped(path, time, values):
    csv(path, time, values)
    path.write_bytes(gzip.compress(path.read_bytes(), 1))


def zipped(path, time, values):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/a.csv", text("t,u", lines("{t},{u}", time, values)))
        archive.writestr("__MACOSX/run/._a.csv", b"\0\5")


def xlsx(path, rows, first_format="General"):
    import openpyxl

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"] if first_format != "General" else ():
        cell.number_format = first_format
    book.save(path)


def rewritten(path, change):
    """With `change` applied to the bytes of each of a workbook's parts."""
    with zipfile.ZipFile(path) as old:
        parts = {name: change(old.read(name)) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in parts.items():
            new.writestr(name, content)


def xls(path, rows, first_format="General"):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("run")
    styles = xlwt.easyxf(num_format_str=first_format), xlwt.easyxf()
    for number, row in enumerate(rows):
        for place, cell in enumerate(row):
            content = xlwt.Formula(cell[1:]) if str(cell).startswith("=") else cell
            sheet.write(number, place, content, styles[place > 0])
    book.save(path)


def ods(path, rows):
    """A cell may be given as its XML."""

    def xml(cell):
        if not isinstance(cell, str):
            return f'<table:table-cell office:value-type="float" office:value="{cell}"/>'
        if cell.startswith(("<", "=")):
            return cell if cell[0] == "<" else f'<table:table-cell table:formula="of:{cell}"/>'
        return f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>'

    body = "".join(f"<table:table-row>{''.join(map(xml, row))}</table:table-row>" for row in rows)
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="run">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def as_rows(write):
    return lambda path, time, values: write(
        path, [["t", "u"], *zip(time.tolist(), values.tolist(), strict=True)]
    )


def tdms(path, *segments):
    """Each segment has, for each channel, its group, name, values and properties."""
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(str(path)) as writer:
        for channels in segments:
            writer.write_segment([ChannelObject(*channel) for channel in channels])


def uff_set(
    name,
    values,
    step=1 / RATE,
    kind=1,
    axis=17,
    binary=False,
    time=None,
    start=0.0,
    node=1,
    direction=3,
    unit="NONE",
):
    """`binary` may be the types of a sample's parts, such as "<f4,<f8"."""
    types = ("<f4" if binary is True else binary or "f8").split(",")
    packed = np.rec.fromarrays([time, values][-len(types) :], formats=types).tobytes()
    header = [
        "    -1",
        f"    58b{1 + ('>' in types[0]):6}     2          11{len(packed):12}     0     0           0           0"
        if binary
        else "    58",
        name,
        *["NONE"] * 4,
        f"{kind:5}         0    0         0       NONE{node:10}{direction:4}       NONE         1   3",
        f"{int(types[-1][-1]) // 2:10}{len(values):10}{int(time is None):10}{start:13.5e}{step:13.5e}{0:13.5e}",
        *(
            f"{own:10}    0    0    0 {'NONE':20} {unit if own == 8 else 'NONE':20}"
            for own in (axis, 8, 0, 0)
        ),
    ]
    if binary:
        return text(header).encode() + packed + b"    -1\n"
    if time is not None:
        cells, across = [f"{t:13.5e}{value:20.12e}" for t, value in zip(time, values, strict=True)], 2
    else:
        cells, across = [f"{value:20.12e}" for value in values], 4
    return text(
        header, ["".join(cells[at : at + across]) for at in range(0, len(cells), across)], "    -1"
    ).encode()


def lvm_segment(rows, names="u", start=0.0, step="0.050000", stamp=None):
    count = len(names.split("\t"))
    facts = {"Samples": len(rows), "X_Dimension": "Time", "X0": f"{start:.16E}", "Delta_X": step}
    header = [key + f"\t{value}" * count for key, value in (facts | _lvm_stamp(stamp)).items()]
    return text("\t", f"Channels\t{count}", header, "***End_of_Header***", f"X_Value\t{names}\tComment", rows)


def _lvm_stamp(moment):
    return {"Date": f"{moment:%Y/%m/%d}", "Time": f"{moment:%H:%M:%S.%f}"} if moment else {}


def lvm(*segments, decimal=".", opened=None):
    header = [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        f"Decimal_Separator\t{decimal}",
        *(f"{key}\t{value}" for key, value in _lvm_stamp(opened).items()),
        "***End_of_Header***\t",
    ]
    return text(header) + "".join(segments).replace(".", decimal)


def peer(values, sizes="NPTS= {:6}, DT=   .0500 SEC,", form="{:15.7E}"):
    cells = [form.format(value) for value in values]
    body = ["".join(cells[at : at + 5]) for at in range(0, len(cells), 5)]
    return text(
        "STRONG MOTION",
        "A valley, 1/2/2000, 90",
        "ACCELERATION IN UNITS OF G",
        sizes.format(len(values)),
        body,
    )


def netcdf(path, time, stored, units="s", **attributes):
    with io.netcdf_file(path, "w") as file:
        file.createDimension("time", len(time))
        for name, values, facts in (("time", time, {"units": units}), ("u", stored, attributes)):
            variable = file.createVariable(name, values.dtype, ("time",))
            variable[:] = values
            for key, fact in facts.items():
                setattr(variable, key, fact)


def hdf5(path, time, values):
    with h5py.File(path, "w") as file:
        file["t"], file["u"] = time, values


def matlab_73(path, variables):
    """As MATLAB lays out doubles, text, structs, struct arrays and cells. A tuple is a class, for an object."""

    def put(group, name, value):
        if isinstance(value, list) and isinstance(value[0], dict):
            item, kind = group.create_group(name), "struct"
            for key in value[0]:
                item[key] = links([one[key] for one in value])
        elif isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, part in value.items():
                put(item, key, part)
        elif isinstance(value, list):
            item, kind = group.create_dataset(name, data=links(value)), "cell"
        elif isinstance(value, tuple):
            item, kind = group.create_dataset(name, data=np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])), value[0]
            item.attrs["MATLAB_object_decode"] = 3
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.uint16([[*map(ord, value)]]).T), "char"
        else:
            item, kind = (
                group.create_dataset(name, data=np.atleast_2d(value.T) if value.size else [0, 0]),
                "double",
            )
            if not value.size:
                item.attrs["MATLAB_empty"] = 1
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    def links(values):
        hidden = file.require_group("#refs#")
        return np.array([[put(hidden, str(len(hidden)), value).ref] for value in values], h5py.ref_dtype)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def _channel(values):
    return "rig", "u", values, {"wf_increment": 1 / RATE, "wf_start_offset": 0.0}


# A file's name, and how it is written. Each is read with time = "t", and its own clock if it has one.
WRITERS = {
    "a.csv": csv,
    "a.csv.gz": gzipped,
    "a.zip": zipped,
    "a.xlsx": as_rows(xlsx),
    "a.xls": as_rows(xls),
    "a.ods": as_rows(ods),
    "a.json": lambda path, t, u: path.write_text(json.dumps({"t": t.tolist(), "u": u.tolist()})),
    "a.parquet": lambda path, t, u: pd.DataFrame({"t": t, "u": u}).to_parquet(path),
    "a.npz": lambda path, t, u: np.savez_compressed(path, t=t, u=u),
    "a.h5": hdf5,
    "a.mat": lambda path, t, u: io.savemat(path, {"t": t, "u": u}, do_compression=True),
    "v4.mat": lambda path, t, u: io.savemat(path, {"t": t, "u": u}, format="4"),
    "v7.3.mat": lambda path, t, u: matlab_73(path, {"t": t, "u": u}),
    "a.nc": lambda path, t, u: netcdf(path, t, np.int16(256 * u), scale_factor=1 / 256),
    "a.tdms": lambda path, t, u: tdms(
        path, *([_channel(part)] for part in np.array_split(u, len(u) // 1000 + 2))
    ),
    "a.uff": lambda path, t, u: path.write_bytes(uff_set("u", u)),
    "58b.uff": lambda path, t, u: path.write_bytes(uff_set("u", u, binary=True)),
    "a.lvm": lambda path, t, u: path.write_text(lvm(lvm_segment(lines("{t}\t{u}", t, u)))),
    "a.wav": lambda path, t, u: io.wavfile.write(path, RATE, np.int16(32768 * u)),
    "a.at2": lambda path, t, u: path.write_text(peer(u)),
}
