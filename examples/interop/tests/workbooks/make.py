"""Writes the workbooks in this folder: one table, by three writers, in both date systems.

On Debian:
    apt install libreoffice-calc python3-openpyxl python3-xlsxwriter
    /usr/bin/python3 make.py
"""

import shutil
import subprocess
import tempfile
from collections import namedtuple
from datetime import date, datetime, time
from pathlib import Path

import openpyxl
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904

HERE = Path(__file__).parent
DATE_FORMAT = "dd.mm.yyyy hh:mm"

# Only XlsxWriter is told the result. openpyxl saves none, and LibreOffice works it out.
Formula = namedtuple("Formula", "text result")

ROWS = [
    ["Shipments, spring 2024"],
    [],
    ["note", "id", "qty", "shipped", "remark"],
    ["tea & cake ☕\nfragile", "001", 3, date(2024, 2, 29)],
    [None, "002", 0, None, "not imported"],
    [" 京都 ", "003", 1.5, datetime(2024, 3, 31, 2, 30)],
    [],
    [Formula('=B4&"!"', "001!"), "004", Formula("=C4*2", 6), Formula("=D4+30", date(2024, 3, 30))],
    [None, "005", 1, Formula("=1/0", "#DIV/0!")],
    [Formula("=1/0", "#DIV/0!"), "006", 1],
    [None, "007", Formula("=C4>1", True)],
    [None, "008", 1, time(12, 30)],
    [None, "Total", Formula("=SUM(C4:C10)", 12.5)],
]
# The second sheet has the name that a reader may give to the first when it cannot find the names.
SHEETS = {"Draft": [ROWS[2], [None, "999", 9]], "Sheet1": ROWS}


def cells(rows):
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            if value is not None:
                yield row, column, value, row > 2 and ROWS[2][column] == "shipped"


def with_xlsxwriter(path, from_1904):
    book = xlsxwriter.Workbook(path, {"date_1904": from_1904})
    epoch = date(1904, 1, 1) if from_1904 else date(1899, 12, 30)
    formats = {True: book.add_format({"num_format": DATE_FORMAT}), False: None}
    for name, rows in SHEETS.items():
        sheet = book.add_worksheet(name)
        for row, column, value, is_date in cells(rows):
            if isinstance(value, Formula):
                text, result = value
                result = (result - epoch).days if isinstance(result, date) else result
                sheet.write_formula(row, column, text, formats[is_date], result)
            else:
                sheet.write(row, column, value, formats[is_date])
    book.close()


def with_openpyxl(path, from_1904):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if from_1904:
        book.epoch = CALENDAR_MAC_1904
    for name, rows in SHEETS.items():
        sheet = book.create_sheet(name)
        for row, column, value, is_date in cells(rows):
            cell = sheet.cell(row + 1, column + 1)
            cell.value = value.text if isinstance(value, Formula) else value
            if is_date:
                cell.number_format = DATE_FORMAT
    book.save(path)


def with_libreoffice(source, path):
    with tempfile.TemporaryDirectory() as scratch:
        profile = f"-env:UserInstallation=file://{scratch}/profile"
        convert = ["--headless", "--convert-to", "xlsx", "--outdir", scratch, source]
        subprocess.run(["soffice", profile, *convert], check=True)
        shutil.move(Path(scratch, source.name), path)


for system in (1900, 1904):
    with_xlsxwriter(HERE / f"xlsxwriter_{system}.xlsx", system == 1904)
    with_openpyxl(HERE / f"openpyxl_{system}.xlsx", system == 1904)
    with_libreoffice(HERE / f"openpyxl_{system}.xlsx", HERE / f"libreoffice_{system}.xlsx")
