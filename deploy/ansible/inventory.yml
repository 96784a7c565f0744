blast:
  hosts:
    printer-1: {ansible_host: printer-1.example}
    printer-2: {ansible_host: printer-2.example}
