"""Books of trades, from the file that someone saved to the table of prices.

    arguments             the command line -> options
    delimited, workbook   file -> cells
    number_formats, formulas, merges
                          what a workbook's values leave out
    header, brokers, structured
                          which column is which
    numbers, dates, words one cell -> one value
    unread                the other columns, which must be harmless
    positions             side, quantity and multiplier -> signed units
    reader                cells -> rows of typed values
    catalogue, trades     a row -> a model and a product
    pricing               trades -> quotes
    totals                quotes -> the book's value, and its Greeks by underlying
    comparing             one trade -> several methods, side by side
    report, output        quotes -> text -> file

Everything up to `reader` knows nothing of the pricing library, and the rest uses only its public
names. The command line is this package's one client.
"""
