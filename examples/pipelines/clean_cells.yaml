# Takes a CSV file such as payments.csv, and publishes each row as clean JSON.
$schema: ../../pipeline.schema.json
steps:
  - each:
      split: csv
      steps:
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
        - publish: payments.clean
      onError:
        - set: { error: "{{$context.error}}", line: "{{$context.line}}" }
        - publish: payments.refused
