"""Any Operanda operator or chain as a Zarr 3 codec or a numcodecs codec."""

from operanda_zarr._numcodec import Numcodec
from operanda_zarr._recipe import set_keys
from operanda_zarr._zarr_codec import ZarrCodec

__all__ = ["Numcodec", "ZarrCodec", "set_keys"]
