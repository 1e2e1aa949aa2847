# Answers with an order whose items have their amounts, and which has their total.
$schema: ../../pipeline.schema.json
steps:
  - json
  - convert: { items.*.qty: integer, items.*.price: number }
  # $sum skips what is missing, so an item without a price has to be refused first.
  - validate:
      required: [id, items]
      properties:
        items:
          type: array
          items:
            required: [sku, qty, price]
            properties: { qty: { type: integer }, price: { type: number } }
  # The brackets keep a list of one item, or of none, a list.
  - map: |
      (
        $items := [items.{ "sku": sku, "qty": qty, "amount": $round(qty * price, 2) }];
        { "id": id, "items": $items, "total": $round($sum([$items.amount]), 2) }
      )
