# Checks an order, and publishes it on the subject of its region.
version: 1
steps:
  - json
  - validate:
      type: object
      required: [id, region, qty]
      properties:
        id: { type: string }
        # Subjects are case-sensitive, so an order for `EU` would not reach those who listen to `eu`.
        region: { type: string, pattern: "^[a-z0-9_-]+$" }
        qty: { type: integer, minimum: 1 }
  - pick: [id, region, qty]
  - publish: "${OUT}.{{region}}"
