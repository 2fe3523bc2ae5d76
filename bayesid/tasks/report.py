REPORT_FILE = "report.html"
def write_report(result, path): pass
