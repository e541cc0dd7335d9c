"""Numbers in sentences."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """
    >>> counted(1, "arc"), counted(1200, "mesh", "meshes")
    ('1 arc', '1,200 meshes')
    """
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"
