# Takes a CSV file such as payments.csv, and publishes each row as clean JSON.
$schema: ../../pipeline.schema.json
steps:
  - each:
      split: csv
      steps:
        # An expression skips a field that is missing, so a column named `email` has to be refused.
        - validate:
            required: [Email, Country, Amount, Paid]
            # Seconds since 1970, or no digits. Milliseconds or 1.7E+09 would give a wrong date.
            properties: { Paid: { pattern: '^\s*\d{9,10}\s*$|^\D*$' } }
        - map: |
            (
              $clean := function($cell) {
                $uppercase($trim($cell)) in ["", "-", "N/A"] ? null : $trim($cell)
              };
              {
                "email": $clean($lowercase(Email)),
                "country": $clean($uppercase(Country)),
                "amount": $clean($replace(Amount, /[$€£]/, "")),
                "paidAt": $clean(Paid) ? $fromMillis($number($clean(Paid)) * 1000) : null
              }
            )
        - convert: { amount: { to: number, thousands: "," } }
        - validate:
            properties: { email: { format: email }, country: { pattern: "^[A-Z]{2}$" } }
        - publish: payments.clean
      onError:
        - set: { error: "{{$context.error}}", line: "{{$context.line}}" }
        - publish: payments.refused
