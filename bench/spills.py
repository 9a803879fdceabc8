"""Registers spilled by the CPU kernel's inner loops, in the machine code for three targets.

    python -m bench.spills [--show LOOP] [TARGET ...]

Nothing is run, so any machine can report on all three. Each row is an innermost loop that does
vector arithmetic. A spill is a store or reload of a register that LLVM marks as such.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile

from bench.harness import print_table

AVX2 = "+avx2,+fma"
TARGETS = {  # the triple, the processor, its features, and the float64 values in a register
    "AVX2": ("x86_64-unknown-linux-gnu", "haswell", AVX2, 4),
    "AVX-512": ("x86_64-unknown-linux-gnu", "skylake-avx512", AVX2 + ",+avx512f", 8),
    "NEON": ("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon", 2),
}
ARITHMETIC = re.compile(r"\tv(add|sub|mul|fn?m\w+)pd\t|\tf(add|sub|mul|mla)\tv\d+\.2d")
VECTOR_REGISTER = re.compile(r"%[xyz]mm|\t[qd]\d+,")


def is_native(target):
    return TARGETS[target][0].startswith({"arm64": "aarch64"}.get(m := platform.machine(), m))


def assembly(function, target):
    """Annotated machine code for a numba function, which a foreign target must first optimise."""
    import llvmlite.binding as llvm

    triple, cpu, features, _ = TARGETS[target]
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3)
    machine.set_asm_verbosity(True)
    module = llvm.parse_assembly(function.inspect_llvm(function.signatures[0]))
    module.triple, module.data_layout = triple, str(machine.target_data)
    if not is_native(target):
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    return machine.emit_assembly(module)


def inner_loops(text):
    """The instructions of each innermost loop that does vector arithmetic."""
    loops, headers = {}, []
    for block in re.split(r"\n(?=\.LBB|(?:#|//) %bb\.)", text):
        if "Inner Loop Header" in block:
            headers.append(owner := re.search(r"(?:BB\d+_|%bb\.)(\d+)", block)[1])
        elif member := re.search(r"in Loop: Header=BB\d+_(\d+)", block):
            owner = member[1]
        else:
            continue
        loops.setdefault(owner, []).extend(re.findall(r"^\t[a-z].*", block, re.MULTILINE))
    return [loops[name] for name in headers if any(map(ARITHMETIC.search, loops[name]))]


def report(target, show):
    from ubcov_accel._kernels.cpu import simd

    simd.LANES = TARGETS[target][3]
    from ubcov_accel._kernels.cpu import compiler

    for loop in compiler.ARGUMENTS:
        if show not in (None, loop.__name__) or loop.__name__ == "center":  # it never reads X
            continue
        for dtype in "float64", "float32":
            loops = inner_loops(assembly(compiler.compiled_for_dtype(loop, dtype), target))
            spills = [[x for x in lines if re.search("Spill|Reload", x)] for lines in loops]
            vector = [sum(bool(VECTOR_REGISTER.search(x)) for x in lines) for lines in spills]
            integer = [len(lines) - count for lines, count in zip(spills, vector, strict=True)]
            cells = (", ".join(map(str, counts)) for counts in (map(len, loops), vector, integer))
            print(f"| {target} | {loop.__name__} | {dtype} | {' | '.join(cells)} |", flush=True)
            if show:
                print(*("\n".join(lines) for lines in loops), sep="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--show", metavar="LOOP", help="print the instructions of this loop")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"no target {unknown.pop()!r}; choose from {', '.join(TARGETS)}")
    if arguments.child:
        return report(arguments.targets[0], arguments.show)
    print_table(
        ("target", "loop", "data", "instructions", "vector spills", "integer spills"), [], end=""
    )
    for target in arguments.targets or TARGETS:
        # numba reads its target at import, and cannot show code that it took from its cache.
        _, cpu, features, _ = TARGETS[target]
        native = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
        foreign = {"NUMBA_CPU_NAME": "generic", "NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0"}
        command = [sys.executable, "-W", "ignore", "-m", "bench.spills", "--child", target]
        command += ["--show", arguments.show] if arguments.show else []
        with tempfile.TemporaryDirectory() as folder:
            settings = (native if is_native(target) else foreign) | {"NUMBA_CACHE_DIR": folder}
            subprocess.run(command, env=os.environ | settings, check=True)


if __name__ == "__main__":
    main()
