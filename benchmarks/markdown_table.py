"""The form in which every benchmark prints its results."""


def print_table(header: list[str], rows: list[list[object]], title: str = "") -> None:
    if title:
        print(f"\n{title}\n")
    for row in header, ["---"] * len(header), *rows:
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)
