"""What the benchmarks share: choosing their sections, and printing tables as Markdown."""

import argparse
import os
import sys

import jax


def run(description, sections, usual=None, options=None):
    """Run the sections named on the command line, or else the usual ones.

    ``options`` maps flags to what ``add_argument`` takes. Each section then gets their values.
    """
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(by_name)}")
    for flag, details in (options or {}).items():
        parser.add_argument(flag, **details)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(by_name):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(by_name)}")
    sys.stdout.reconfigure(line_buffering=True)
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}, {os.cpu_count()} cores")
    for section in [by_name[name] for name in arguments.sections] or usual or sections:
        print(f"\n{section.__name__}: {section.__doc__}\n")
        section(*[arguments] * bool(options))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def target(name, value, limit):
    print(f"{name}: {value:.3g}, target {limit:.3g}: {'met' if value <= limit else 'MISSED'}")
