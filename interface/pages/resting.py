"""x"""

PARTS = ()
