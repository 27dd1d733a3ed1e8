version: v2
modules:
  - path: protos
lint:
  use:
    - STANDARD
    - COMMENT_ENUM_VALUE
    - COMMENT_FIELD
    - COMMENT_RPC
  except:
    # The rule wants rankd/v1/rankd.proto, but protos/ is the Python package rankd.protos.
    - PACKAGE_DIRECTORY_MATCH
breaking:
  use:
    - FILE
