"""Listing the usable files in a user's folder."""

from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from rocotorch.common.files import PathLike


class Listing(NamedTuple):
    """The usable files in order, and how many others were skipped for each reason."""

    files: list[Path]
    skipped: Counter[str]

    def __str__(self) -> str:
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.skipped.most_common())
        return f"using {len(self.files)} files" + f"; skipped {reasons}" * bool(reasons)


def listed(folder: PathLike, suffixes: Collection[str], recursive: bool = True) -> Listing:
    """The files with these suffixes. Links are followed, and each file is listed only once."""
    listing, visited = Listing([], Counter()), {Path(folder).resolve()}

    def visit(directory: Path) -> None:
        for path in sorted(directory.iterdir()):
            if path.name.startswith(".") or path.name == "__MACOSX":
                listing.skipped["hidden"] += 1
            elif not path.exists():
                listing.skipped["with a broken link"] += 1
            elif (target := path.resolve()) in visited:
                listing.skipped["linked twice"] += 1
            elif path.is_dir() and recursive:
                visited.add(target)
                visit(path)
            elif path.is_file() and path.name.lower().endswith(tuple(suffixes)):
                visited.add(target)
                listing.files.append(path)
            else:
                listing.skipped["subfolders" if path.is_dir() else "of another type"] += 1

    if Path(folder).is_dir():
        visit(Path(folder))
    return listing
