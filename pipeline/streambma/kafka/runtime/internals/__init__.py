"""Every override of Faust's private parts (`app`) and aiokafka's (`client`, `fetches`).

Both are pinned to exact versions for the sake of this package.
"""
