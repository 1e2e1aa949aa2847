# Asks the customer service who placed an order, and answers with the order and its discount.
$schema: ../../pipeline.schema.json
steps:
  - json
  - validate: { required: [id, customerId, amount], properties: { amount: { type: number } } }
  - request: { subject: "customers.{{customerId}}", into: customer }
  - guard: { not: { field: customer.blocked, equals: true } }
  - when:
      if: { expression: customer.tier = "gold" and amount >= 100 }
      then: { set: { discount: 0.1 } }
      otherwise: { set: { discount: 0 } }
  - pick: [id, amount, discount, customer.name, customer.tier]
