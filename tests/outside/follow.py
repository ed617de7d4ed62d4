"""Turns a page of the manual into a bash script that does what the page tells its reader to do.

- An `sh` block is run as it stands.
- A `text` block right after one is its output. Its lines must appear in that order, and `…` stands for anything.
  A reader waits for a server to start and a file to load, so the script repeats the block until the output is there.
- A block after the words "as `FILE`:" is saved as that file, and after "to `FILE`:" it is appended.
"""

import argparse
import re
import shlex
from pathlib import Path

BLOCK = re.compile(r"^```(?P<language>[\w,]+)\n(?P<text>.*?)^```$", re.MULTILINE | re.DOTALL)
FILE = re.compile(r"\b(?P<word>as|to) `(?P<name>[^`]+)`:\s*$")

PRELUDE = r"""set -e
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

run() {
    echo "> $1"
    eval "$1"
    # A new project gets the dependencies' versions that are built already.
    [[ $1 != *"cargo new"* ]] || cp "$LOCK_FILE" .
}

expect() {
    local deadline=$((SECONDS + 60)) output
    echo "> $1"
    until output=$(eval "$1" 2>&1) || true; holds_in_order "$output" "${@:2}"; do
        ((SECONDS < deadline)) || { printf 'expected: %s\nfound:\n%s\n' "${*:2}" "$output" >&2; exit 1; }
        sleep 0.1
    done
}

holds_in_order() {
    local rest=$1 part
    for part in "${@:2}"; do
        [[ $rest == *"$part"* ]] || return 1
        rest=${rest#*"$part"}
    done
}
"""


def steps(page: str) -> list[str]:
    blocks = list(BLOCK.finditer(page))
    found = []
    for block, following in zip(blocks, [*blocks[1:], None]):
        text, file = shlex.quote(block["text"]), FILE.search(page[: block.start()])
        if file:
            found.append(f"printf %s {text} {'>' if file['word'] == 'as' else '>>'}{shlex.quote(file['name'])}")
        elif block["language"] != "sh":
            continue
        elif following and following["language"] == "text" and page[block.end() : following.start()].isspace():
            parts = [part.strip() for part in re.split("[\n…]", following["text"]) if part.strip()]
            found.append(f"expect {text} {shlex.join(parts)}")
        else:
            found.append(f"run {text}")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("pages", type=Path, nargs="+", help="they are followed in one shell")
    parser.add_argument("--after", help="start at this heading")
    parser.add_argument("--before", help="stop at this heading")
    arguments = parser.parse_args()
    page = "".join(path.read_text(encoding="utf-8") for path in arguments.pages)
    start = page.index(f"\n{arguments.after}\n") if arguments.after else 0
    end = page.index(f"\n{arguments.before}\n") if arguments.before else len(page)
    script = steps(page[start:end])
    assert any(step.startswith("expect") for step in script), "the page shows no output to compare"
    print(PRELUDE, *script, sep="\n")
