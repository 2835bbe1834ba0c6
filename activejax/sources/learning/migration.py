"""A checkpoint goes on as the release that began it would have. This is all that differs between those releases."""

from typing import NamedTuple

from activejax.storage.container import FORMAT_VERSION


class Rules(NamedTuple):
    trains_batch_norm: bool
    digests_weights_only: bool  # and not the optimiser's state too
    widens_blur: bool  # until a blurred row is as far from all rows as a new one would be
    finds_kinds: bool
    guards_few_rows: bool  # copies stay together, more rows are held out, and a Gaussian lies under the network
    resolves_detail: bool
    finds_sequences: bool  # a thin array is no picture
    keeps_labels_as_written: bool
    parts_kinds: bool

    @classmethod
    def of(cls, version: int) -> "Rules":
        """For a run that was begun in this format."""
        return cls(
            trains_batch_norm=version >= 2,
            digests_weights_only=version >= 2,
            widens_blur=version >= 2,
            finds_kinds=version >= 3,
            guards_few_rows=version >= 3,
            resolves_detail=version >= 4,
            finds_sequences=version >= 4,
            keeps_labels_as_written=version >= 4,
            parts_kinds=version >= 4,
        )


CURRENT = Rules.of(FORMAT_VERSION)
