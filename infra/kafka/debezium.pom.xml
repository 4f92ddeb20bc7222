<?xml version="1.0" encoding="UTF-8"?>
<!-- Builds nothing: a test uses this file to fetch Debezium's plugin for Kafka Connect, without the jars that Connect has. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>streambma</groupId>
  <artifactId>debezium-plugin</artifactId>
  <version>0</version>
  <packaging>pom</packaging>

  <dependencies>
    <dependency>
      <groupId>io.debezium</groupId>
      <artifactId>debezium-connector-postgres</artifactId>
      <version>3.7.1.Final</version>
    </dependency>
  </dependencies>

  <build>
    <plugins>
      <plugin>
        <artifactId>maven-dependency-plugin</artifactId>
        <version>3.8.1</version>
        <configuration>
          <includeScope>runtime</includeScope>
          <excludeArtifactIds>kafka-clients,connect-api,slf4j-api,lz4-java,snappy-java,zstd-jni</excludeArtifactIds>
        </configuration>
      </plugin>
    </plugins>
  </build>
</project>
