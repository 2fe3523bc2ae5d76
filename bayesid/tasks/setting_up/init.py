"""The examples, which are study files inside the package."""

import tomllib
from pathlib import Path

from bayesid.core.errors import InputError, nearest
from bayesid.core.files import FilePath, claim, write_file
from bayesid.core.messages import log
from bayesid.core.parallel.team import collective
from bayesid.study import Study
from bayesid.tasks.simulating.simulate import simulate

EXAMPLES = Path(__file__).parents[2] / "examples"


def examples() -> dict[str, str]:
    """Each example's name and title."""
    return {
        path.stem: tomllib.loads(path.read_text("utf-8"))["title"] for path in sorted(EXAMPLES.glob("*.toml"))
    }


@collective
def init(example: str, folder: FilePath | None = None, *, overwrite: bool = False) -> Path:
    """Write an example as `study.toml`, with its data if those are simulated. Returns the study's path.

    Args:
        folder: By default, one with the example's name.
    """
    if example not in examples():
        raise InputError(f"there is no example '{example}'; {nearest(example, examples())}")
    folder, source = Path(example if folder is None else folder), EXAMPLES / f"{example}.toml"
    study = Study(source)
    data = study.settings.data[0]
    files = {"study.toml": source.read_bytes()}
    files |= {path.name: path.read_bytes() for path in EXAMPLES.glob(f"{example}.*") if path != source}
    data_path = folder / str(data.file)
    for path in [*(folder / name for name in files), *([] if data.source else [data_path])]:
        claim(path, overwrite)
    if not data.source:
        simulate(study, out=data_path, overwrite=True)
    elif not data_path.exists():
        log.info("Put %s into %s. Get it from %s", data.file, folder, data.source)
    for name, content in files.items():
        write_file(folder / name, content)
    return folder / "study.toml"
