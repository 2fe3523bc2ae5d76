"""FMUs of a forced Duffing oscillator, compiled from `oscillator_fmu.c`."""

import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

# In the order of their value references.
VARIABLES = [
    ("u", 'causality="output" initial="calculated"', ""),
    ("mass.v", 'initial="exact"', 'start="0"'),
    ("der(u)", "", 'derivative="{}"'),
    ("der(mass.v)", "", 'derivative="{}"'),
    ("k", 'causality="parameter" variability="fixed" description="The stiffness"', 'start="1" unit="N/m"'),
    ("c", 'causality="parameter" variability="fixed"', 'start="0.1"'),
    ("spring.k3", 'causality="parameter" variability="fixed"', 'start="0"'),
    ("u0", 'causality="parameter" variability="fixed"', 'start="1"'),
    ("f", 'causality="input"', 'start="0"'),
    ("position", 'causality="output"', ""),
    ("a", 'causality="output"', ""),
]
INTERFACES = {
    "me": '<ModelExchange modelIdentifier="oscillator"/>',
    "cs": '<CoSimulation modelIdentifier="oscillator" canHandleVariableCommunicationStepSize="true"/>',
}


def description(version, kinds, indicators=0):
    lines = []
    for reference, (name, attributes, typed) in enumerate(VARIABLES):
        head = f'name="{name}" valueReference="{reference}" {attributes}'
        # FMI 2 points at a state by its place from one, and FMI 3 by its reference.
        typed = typed.format(reference - 2 + (version == 2))
        lines.append(
            f"<ScalarVariable {head}><Real {typed}/></ScalarVariable>"
            if version == 2
            else f"<Float64 {head} {typed}/>"
        )
    if version == 2:
        head = f'fmiVersion="2.0" guid="1" numberOfEventIndicators="{indicators}"'
        structure = '<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>'
    else:
        head = 'fmiVersion="3.0" instantiationToken="1"'
        lines.append('<Float64 name="time" valueReference="11" causality="independent"/>')
        structure = (
            '<ContinuousStateDerivative valueReference="2"/><ContinuousStateDerivative valueReference="3"/>'
        )
    return (
        f'<fmiModelDescription {head} modelName="oscillator">{"".join(INTERFACES[kind] for kind in kinds)}'
        f"<ModelVariables>{''.join(lines)}</ModelVariables><ModelStructure>{structure}</ModelStructure>"
        "</fmiModelDescription>"
    )


def oscillator_fmu(folder, version=2, kinds=("me", "cs"), flags=(), indicators=0):
    fmpy = pytest.importorskip("fmpy")
    if not shutil.which("cc"):
        pytest.skip("an FMU needs a C compiler")
    library, path = folder / f"oscillator{fmpy.sharedLibraryExtension}", folder / "oscillator.fmu"
    source = Path(__file__).with_name("oscillator_fmu.c")
    # The standard wants every function to be there. Those that the source lacks report an error.
    header = (Path(fmpy.__file__).parent / "c-code" / f"fmi{version}Functions.h").read_text()
    names = re.findall(r"^#define (fmi\d\w+) +fmi\dFullName", header, re.MULTILINE)
    (stubs := folder / "stubs.c").write_text(
        "".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in names)
    )
    subprocess.run(
        ["cc", "-O1", "-shared", "-fPIC", f"-DFMI={version}", *flags, source, stubs, "-o", library],
        check=True,
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description(version, kinds, indicators))
        archive.write(
            library, f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/{library.name}"
        )
    return path
