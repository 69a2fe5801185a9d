"""Lists the movies of an experiment, each with the name that its rows will carry."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from pathline.errors import PathlineError
from pathline.formats.images import MovieSource, picture_files
from pathline.formats.images.file_names import matching, natural_key

Movies: TypeAlias = str | os.PathLike[str] | Iterable[MovieSource] | Mapping[str, MovieSource]


def named_movies(movies: Movies) -> dict[str, Any]:
    """Name files by their paths from the folder that they share, and other sources by their places."""
    named: dict[str, Any]
    if isinstance(movies, Mapping):
        named = {str(name): source for name, source in movies.items()}
    else:
        given: list[Any] = [movies] if isinstance(movies, str | os.PathLike) else list(movies)
        sources = [one for source in given for one in _expanded(source, len(given) == 1)]
        paths = [source.absolute() for source in sources if _is_path(source)]
        shared = os.path.commonpath([path.parent for path in paths]) if paths else ""
        named = {
            one.absolute().relative_to(shared).as_posix() if _is_path(one) else f"movie {place}": one
            for place, one in enumerate(sources)
        }
    if not named:
        raise PathlineError('No movies were given; give a pattern such as "well*.tif", a folder or a list.')
    return {name: Path(one).absolute() if _is_path(one) else one for name, one in named.items()}


def files_of(movies: Mapping[str, Any]) -> list[Path]:
    """List the files that the movies are read from, without opening them."""
    paths = [one for one in movies.values() if _is_path(one)]
    return [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _expanded(source: Any, is_alone: bool) -> list[Any]:
    """Expand a pattern. A folder is one movie's frames, unless it is all that was given."""
    if not _is_path(source):
        return [source]
    path = Path(source)
    if path.is_dir() and is_alone:
        path = path / "*"
    elif path.exists() or not (is_alone or matching(path)):
        return [path]  # if it is absent, that is reported with the other bad files
    folders = [one for one in matching(path) if one.is_dir() and one.suffix != ".resume"]
    try:
        files = picture_files(path)
    except PathlineError:
        if not folders:
            raise
        files = []
    return sorted([*files, *folders], key=natural_key)
