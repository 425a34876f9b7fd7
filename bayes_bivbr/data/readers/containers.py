from bayes_bivbr.data.readers.arrays import open_arrays

__all__ = ["open_arrays"]
