# Checks an order, and publishes it on the subject of its region.
version: 1
steps:
  - json
  - validate:
      type: object
      required: [id, region, qty]
      properties:
        id: { type: string }
        region: { type: string }
        qty: { type: integer, minimum: 1 }
  - pick: [id, region, qty]
  - publish: "${OUT}.{{region}}"
