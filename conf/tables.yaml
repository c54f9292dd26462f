# Only for tables that leave these open; a message says when.
dayfirst: null
timezone: null
decimal: null
encoding: null
