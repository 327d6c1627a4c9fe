"""CPU time and peak memory for 20 modes of large space frames, from the model file on."""

import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from shm_service.fe.kinds import read_model

# Columns along x and y, storeys, and elements a member.
FRAMES = {"building": (6, 6, 11, 4), "tower": (8, 8, 53, 1), "block": (15, 15, 15, 1)}


def write_frame(path, columns_x, columns_y, storeys, elements):
    grid = list(product(range(columns_x), range(columns_y), range(storeys + 1)))
    names = {place: "n{}_{}_{}".format(*place) for place in grid}
    lines = ['kind = "frame3d"', "materials.steel = { E = 2.1e11, density = 7850, poisson = 0.3 }"]
    lines.append("sections.box = { A = 0.012, Iy = 2.5e-4, Iz = 1.5e-4, J = 3e-4 }")
    lines += [f"nodes.{name} = [{6 * x}, {5 * y}, {3.5 * z}]" for (x, y, z), name in names.items()]
    lines += [f'supports.{names[p]} = ["x", "y", "z", "rx", "ry", "rz"]' for p in grid if not p[2]]
    for x, y, z in grid:
        for other in ((x + 1, y, z), (x, y + 1, z), (x, y, z + 1)):
            if other in names and other[2]:
                ends = [names[x, y, z], names[other]]
                lines.append(f'[[members]]\nid = "{"-".join(ends)}"\nnodes = {ends}')
                lines.append(f'material = "steel"\nsection = "box"\nelements = {elements}')
    path.write_text("\n".join(lines))


def measure(name):
    with tempfile.TemporaryDirectory() as folder:
        write_frame(path := Path(folder) / "frame.toml", *FRAMES[name])
        start_s = time.process_time()
        model = read_model(path)
        model.mode_errors(model.modes(20))
        cpu_s = time.process_time() - start_s
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"| {name} | {len(model.dof_names):,} | {len(model.mesh.lengths_m):,} | "
        f"{cpu_s:.1f} s | {peak_mb:.0f} MB |"
    )


if __name__ == "__main__":
    print("| Frame | DOFs | Elements | CPU time | Peak memory |")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print("\n".join(pool.map(measure, FRAMES)))
