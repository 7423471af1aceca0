# Builds one of zlib's examples under each sanitizer, and runs it.
SOURCE = $(DEBIAN)/zlib1g-dev/usr/share/doc/zlib1g-dev/examples/enough.c

all: address undefined
	./address 100 8 13
	./undefined 100 8 13

address undefined:
	$(CC) -fsanitize=$@ -o $@ "$(SOURCE)"
