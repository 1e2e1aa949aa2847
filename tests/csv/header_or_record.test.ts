/** Files whose first or last row is easily taken for something else. */

import assert from "node:assert/strict";
import { csv } from "@msgpipe/msgpipe/csv";
import { read } from "../support/files.ts";

async function gives(file: string, values: Record<string, string>[]) {
  for (const size of [Infinity, 1]) {
    const { lines: _, ...got } = await read(csv(), file, [size]);
    assert.deepEqual(got, { values, bad: [], fatal: "" }, file);
  }
}

Deno.test("a row that is plainly a record is no rival of the header above it", async () => {
  const columns = [
    ["u1", "u2"],
    ["true", "false"],
    ["27 Feb 2024", "1 Mar 2024"],
    ["2024-01-31T09:30:00Z", "2024-02-01T10:00:00Z"],
    ["https://a.example", "https://b.example"],
  ];
  for (const [a, b] of columns) {
    const records = [{ name: a, city: "Leeds" }, { name: b, city: "York" }];
    await gives(`name, city\n${a},Leeds\n${b},York`, records);
    await gives(`People\nname, city\n${a}, Leeds\n${b}, York`, records);
  }
  await gives("name\n\nu1\nu2", [{ name: "u1" }, { name: "u2" }]);
});

Deno.test("a title with a comma stays in doubt above such records", async () => {
  const { fatal } = await read(csv(), "People, March\nname,city\nu1,Leeds\nu2,York");
  assert.match(fatal, /^400 line 1: this line or line 2 may be the header/);
  const notes = await read(csv(), "# door log\n# north gate, week two\nu1,in\nu2,out");
  assert.match(notes.fatal, /^400 line 2: this line or line 3 may be the header/);
});

/** The second column of files that have no header. */
const COLUMNS = [
  ["(555) 010-0000", "(555) 010-0001"],
  ["(555) 010-0000", "555-010-0001"],
  ["555-010-0000", "(555) 010-0001"],
  ["+44 (0)20 7946 0000", "020 7946 0001"],
  ["(450.00)", "900.00"],
  ["900.00", "(450.00)"],
  ["($1,450.00)", "$900.00"],
  ["$ (450)", "$ 900"],
  ["(45)", "900"],
  ["450.00 CR", "900.00"],
  ["900.00", "450.00 DR"],
  ["1'450.50", "900.00"],
  ["\u2013450.00", "900.00"],
  ["USD 1,450.00", "EUR 90.00"],
  ["R$ 1.450,00", "R$ 90,00"],
  ["12 kg", "500 g"],
  ["#1041", "#1042"],
  ["21.5°", "19°"],
  ["7", "<5"],
  ["LS1 4AP", "YO1 7HH"],
  ["00:1b:44:11:3a:b7", "a4:5e:60:c2:19:0f"],
  ["2001:db8::1", "fe80::a:b"],
  ["yes", "no"],
];

Deno.test("a first record is not lost as a header, however its value is written", async () => {
  for (const [first, second] of COLUMNS) {
    const { values, fatal } = await read(csv(), `North,"${first}"\nSouth,"${second}"`);
    assert.match(fatal, /^400 line 1: this line may be the header or a record/, first);
    assert.deepEqual(values, []);
  }
  for (const file of ["N,(555) 010-0000\nS,(555) 010-0001", "Rent,(450.00)\nPay,900.00"]) {
    assert.match((await read(csv(), file)).fatal, /may be the header or a record/);
  }
});

Deno.test("names with digits and marks may still head columns of numbers", async () => {
  const names = [
    ["(1)", "(2)"],
    ["(2023)", "(2024)"],
    ["<18", ">65"],
    ["0\u20134", "5\u20139"],
    ["#1", "#2"],
    ["5 km", "10 km"],
    ["Q1 2024", "2024 USD"],
    ["PM2.5", "No"],
  ];
  for (const [a, b] of names) {
    await gives(`site,${a},${b}\nMill,4.50,7`, [{ site: "Mill", [a]: "4.50", [b]: "7" }]);
  }
});

Deno.test("a row may lack the delimiter that ends the others, unless it may be cut short", async () => {
  const records = [{ Date: "03-01", Amount: "4.50" }, { Date: "03-02", Amount: "3.00" }];
  await gives(`"Date","Amount",\n"03-01","4.50",\n"03-02","3.00"`, records);
  await gives(`"Date","Amount",\n"03-01","4.50"\n"03-02","3.00",`, records);
  await gives(`Date,Amount,\n03-01,4.50,\n03-02,3.00\n`, records);
  await gives(`Date;Amount;;\r\n03-01;4.50\r\n03-02;3.00;;`, records);

  const inDoubt = [
    "Date,Amount,\n03-01,4.50,\n03-02,3",
    // A cell is missing, and the delimiter at the end is there.
    "Date,Amount,\n03-01,4.50,\n3.00,\n",
    // The last column has no name, but it has cells.
    "Date,Amount,\n03-01,4.50,late\n3.00,late\n",
  ];
  for (const file of inDoubt) {
    for (const size of [Infinity, 1]) {
      const { values, bad } = await read(csv({ headerLine: 1 }), file, [size]);
      assert.equal(values.length, 1, file);
      assert.match(bad.join(), /^400 line 3: 2 cells where the table has 3/);
    }
  }
});
