"""The options that only the command line has."""

from bayes_sf.options import Options, beside_card, choice, integer, switch, text


class Output(Options):
    """Output"""

    format = choice(("table", "csv", "json"), "format", "table, csv or json.", "table")
    out = text(
        "A folder for the CSV, netCDF and LaTeX files, the figures and the HTML report.",
        None,
        beside_card,
    )
    hepdata = text("A folder for a HEPData submission.", None, beside_card)
    show = text("Print this table of the result, such as parameters, in place of results.", None)
    separation = text("With --out, draw this cell's separation: x=0.1,Q2=5, or its row.", None)
    budget = switch("Print the error budget of each result.")


class Devices(Options):
    """Devices"""

    device = text("cpu or gpu; by default a GPU if JAX has one.", None)
    distributed = switch("Share the work with the other processes of a SLURM job.")
    coordinator = text("HOST:PORT of process 0, to share the work without SLURM.", None)
    processes = integer("How many processes join the coordinator.", None)
    process_id = integer("This process's number, from 0.", None)
