# g++ compiles some of its own library's headers, as a build's short processes of many sizes.
HEADERS = regex iostream vector future random map filesystem string
.PHONY: all $(HEADERS)
all: $(HEADERS)
$(HEADERS):
	g++ -std=c++20 -O2 -x c++ -include $@ -c -o $@.o /dev/null
