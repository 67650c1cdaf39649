"""The container of rule files is `cpid._archive`."""

from cpid._archive import Arrays, insist, looks_like_archive

__all__ = ["Arrays", "insist", "looks_like_archive"]
